"""How fast the source may send, and what it believes about each link.

Loss alone says nothing of congestion here: links lose frames at any rate, and coding repairs that. A path is
full when sending more does not deliver more. The excess then either waits, which `signals` sees as a queue,
or is dropped, which `delivery` sees as loss above the link's own. The `controller` picks the rate from both,
and the `pacer` holds the source to it. `budget` says how much of that rate control frames may take. The
`estimator` follows each link's loss, which sets the window's speed.
"""
