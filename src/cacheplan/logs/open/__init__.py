"""From paths to the lines that a server wrote: archives, compression, rotation and wrappers."""
