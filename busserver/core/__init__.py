"""Queues, cursors and messages, with no knowledge of HTTP or of any database.

A queue is a log of numbered messages. The latest message of each topic is that topic's state.
A subscription is a cursor over the log. Every interface translates to these three things.
"""
