"""Turning photos and drawings into images that look like those of MNIST or Fashion-MNIST.

Handwriting goes through `decoding`, `ink`, `segmentation` and `character_preparation`.
Clothes go through `decoding` and `garment_preparation`.
"""
