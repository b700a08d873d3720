"""`/openapi.json`: the declared routes, described in OpenAPI 3.1.

Start at `document.py`. A test holds it to the server's real answers.
"""
