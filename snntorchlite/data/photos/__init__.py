"""Turning photos and drawings into images that look like those of MNIST or Fashion-MNIST.

For handwriting, the stages are `decoding`, `ink`, `segmentation` and `centring`. For clothes, they
are `decoding` and `garments`.
"""
