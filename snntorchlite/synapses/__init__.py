"""What lies between layers of neurons: synaptic filters, delays and connections."""
