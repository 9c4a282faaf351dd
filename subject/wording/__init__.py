"""Puts what the verifier has found into words. No check depends on anything here."""
