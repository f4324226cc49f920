"""Picture files: decoding them to grey levels, and centring a digit as MNIST did."""
