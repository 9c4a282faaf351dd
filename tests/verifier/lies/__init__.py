from tests.verifier.lies import collection, content, narrowing, proofs, trust
from tests.verifier.lies.register import LIES

__all__ = ["LIES", "collection", "content", "narrowing", "proofs", "trust"]
