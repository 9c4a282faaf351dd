"""What Proofpress needs of the machine and of Python: files, key files, the stack and the collector."""
