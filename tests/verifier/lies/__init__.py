from tests.verifier.lies import content, narrowing, proofs, trust
from tests.verifier.lies.register import LIES

__all__ = ["LIES", "content", "narrowing", "proofs", "trust"]
