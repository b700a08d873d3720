"""One seeded history of all the features at once, through faults, checked against what was promised.

`actors.py` has the publishers, readers and droppers, which write down what they see in a `Record`.
`faults.py` has what goes wrong meanwhile, and `checks.py` what must hold of the record afterwards.

HISTORY_FAULTS and HISTORY_SEED make the run longer, or different. HISTORY_FIRST_RELEASE=1 runs it on the first
release's servers, which lose a message that is sent to a server whose link to MongoDB has just come back.
"""
