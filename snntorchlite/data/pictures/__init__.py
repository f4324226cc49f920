"""Picture files: decoding them, finding the digits or the garment, and preparing each."""
