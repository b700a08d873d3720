"""`/openapi.json`: the HTTP routes, described in OpenAPI 3.1.

Start with `paths.py`, which has each route. `schemas.py` has the bodies, and `parts.py` the shorthand of both.
A test holds all this to the server's route table, and to its real answers.
"""
