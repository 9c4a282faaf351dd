"""What the operator can do that takes more than one call on the store. The library and the console share it."""
