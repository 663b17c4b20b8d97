"""The default engine and the paper's methods, behind one signature."""
