from tests.verifier.lies import collection, content, likes, narrowing, proofs, trust
from tests.verifier.lies.register import LIES

__all__ = ["LIES", "collection", "content", "likes", "narrowing", "proofs", "trust"]
