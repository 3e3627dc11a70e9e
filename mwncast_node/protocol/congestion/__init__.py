"""How fast the source may send, and what it believes about each link.

Loss alone says nothing of congestion here: links lose frames at any rate, and coding repairs that. So the
`controller` looks for queues instead, in the `signals` that each node's reports give, and the `pacer` holds
the source to the rate that it picks. The `estimator` follows each link's own loss, which sets the window's
speed.
"""
