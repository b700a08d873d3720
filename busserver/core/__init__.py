"""Queues, cursors and messages, with no knowledge of HTTP or of any database.

A queue is a log of numbered messages. The latest message of each topic is that topic's state. A
subscription is a cursor over the log. Every interface translates to these three things.

Start at `hub.py`. Interfaces reach it through `Bus` in `grants.py`. Each line here imports only those below
it:

- `wildcards`, `grants`, `hub`: what interfaces call
- `trimming/`: applying retention
- `publishing/`: the budget, group commit, and the catalogue of queues
- `reading/`: queues, runs, subscriptions and readers
- `selection/`: which messages a reader wants
- `storage/`: what a store must do
- `messages/`: checking and encoding a message
- the other modules: what all of them use. Among those, `lanes`, `shares`, `steps` and `tasks` keep one caller
  from holding up the rest.
"""
