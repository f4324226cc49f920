"""`snn.low_memory()`: smaller forms for the tensors that autograd saves for the backward pass.

`block` is the entry point. `recorder` notes how each tensor is made, and chooses its form. `forms`
has those forms, with the help of `bits` and `layout`.
"""
