"""Queues, cursors and messages, with no knowledge of HTTP or of any database.

A queue is a log of numbered messages. The latest message of each topic is that topic's state. A
subscription is a cursor over the log. Every interface translates to these three things.

Start at `hub.py`. Interfaces reach it only through `Bus`. Each line here imports only those below
it:

- `wildcards`, `buses`, `bus`: what interfaces call
- `hub`: all the buses of the server
- `trimming/`: applying retention
- `publishing/`: the budget, group commit, and the catalogue of queues
- `reading/`: queues, runs, subscriptions and readers
- `selection/`: which messages a reader wants
- `storage/`: what a store must do
- `messages/`: checking and encoding a message
- the other modules: what all of them use. Among those, `threads`, `shares`, `steps` and `tasks` keep one caller
  from holding up the rest.
"""
