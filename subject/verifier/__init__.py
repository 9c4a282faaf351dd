"""The verifier takes a reply's bytes, the subject's trust state and a time, and gives an answer or raises.

It does no I/O. Nothing reaches an answer unless a chain of hashes leads from it to the owner's signature. A reply is
accepted in the steps below, whose numbers recur beside each check and in `docs/format.md`. `docs/how-it-works.md`
follows one reply through them.

1. `trust.py`: the owner's current key signed the checkpoint.
2. `trust.py`: the checkpoint is fresh.
3. `trust.py`: the checkpoint's directory holds this subject's policy configuration.
4. `catalogue.py`: the directory holds the document's Sign, or the shelves prove that the subject has no such document.
5. `counts.py`: the secure structure, the counts looked up in it, and the subject's trails are the Sign's.
6. `authenticity.py`: the content, as `content.py` reads it, is the Sign's.
7. `completeness.py`: the content holds all that the plan calls for, and nothing else.
8. `view.py`: that content alone is written as XML, and `reply.py` evaluates the query on it.

`collection.py` runs steps 4 to 7 on each of many documents, sees that none is left out, and does step 8 once.

Each step parses only its own part of the reply, and keeps little of it until it has been authenticated. So refusing
a false reply takes at most three times its size in memory, and a constant.
"""
