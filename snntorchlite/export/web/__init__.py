"""A web page that runs the exported C as WebAssembly. `page.write_page` is the entry point."""
