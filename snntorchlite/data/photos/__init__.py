"""Photos and drawings: decoding them, and finding and preparing the digits or the garment."""
