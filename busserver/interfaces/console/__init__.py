"""The console: a page that holds no data, and asks the documented routes as its user.

`interface.py` serves the files in `static`. The page starts at `static/main.js`.
"""
