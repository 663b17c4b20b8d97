"""Tables as people save them, and problem and result folders."""
