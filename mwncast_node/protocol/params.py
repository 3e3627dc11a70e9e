"""Every timeout and interval of the protocol, with its reason.

All are in seconds, unless the name gives another unit. Those of rate control are in `congestion/`, beside
the controller whose gains they are tuned with.
"""

NEVER = float("inf")

# Either role.

SILENCE_TIMEOUT = 10.0
"""A source gives up on a node, and a node on its source, after hearing nothing for this long. It outlasts
a Wi-Fi roam, or a restart by a supervisor."""
MAX_ROUND_TRIP = 5.0
"""Timeouts that wait for an answer grow by the measured round trip, up to this."""

# Reports. `source/report_interval.py` chooses the interval, and `receiver/reports.py` keeps to it.

MIN_REPORT_INTERVAL = 0.015
"""Rate control needs a report in each of its rounds."""
FAST_PATH_REPORT_INTERVAL, FAST_PATH_TIME = 0.005, 0.12
"""In its place on a fast path, for so long after the start, since the rate rises by one step a report."""
SETTLED_REPORT_INTERVALS = (0.05, 0.25)
SETTLED_REPORTS_PER_SECOND = 80
"""Often enough once the links are known, if the rate is fixed or is all that the source's CPU can send. One
report costs the source as much as a hundred slots do."""
SETTLING_SLOTS = 1500
"""After this many slots, each link is known to about 1%."""
MAX_REPORT_INTERVAL = 10.0
"""A longer one would be taken for silence."""
QUIET_REPORT_INTERVAL = 0.5
"""While nothing is being sent, a report only shows that the node is alive."""
WAITING_REPORT_INTERVALS = (2.0, 4.0)
"""The same before the start, when not even a stream's reader can be waiting for one."""
RELAY_REPORT_INTERVAL = 0.2
"""A relay in use reports this often to a source that gives no `spread_us`, which expects it to."""
MAX_REPORTS_PER_SECOND = 1000
"""The source reads each report in Python, and must have time left to send."""
URGENT_REPORT_INTERVALS = (0.03, 1.0)
URGENT_REPORT_BACKOFF = 1.2
"""A node that waits for an answer or a repair reports within these bounds, ever less often."""
MIN_REPORT_SPREAD = 0.004
EARLY_REPORT_SPREAD = 0.5
"""The least and most time over which early reports are spread, so that nodes do not all send at once."""
CALL_ANSWER_SPREAD = 0.02
"""The least for the answers to a call."""
ASKING_SILENCE = 3.0
"""A node that has heard nothing for this long asks the source for an answer."""
MIN_RETRY_INTERVAL = 0.02
"""Between tries of one report over one hop."""
RECEIPT_TIME = 2.0
"""A report counts as lost if the next announcement has no receipt for it, or none comes for this long."""
REPORT_GRACE = 0.2
REPORT_GRACE_INTERVALS = 2.5
"""A report is overdue after the grace and this many intervals, so one lost report raises no alarm."""
CALL_TIMEOUT = 0.7
CALL_TIME_A_FRAME = 0.03
"""A relay that nobody hears is planned around if it answers no call for this long, the round trip, and this
much more for each frame that its reports take."""
MIN_CALLING_TIME = 3.0
"""No node is given up on before it has been called for this long, beyond the time that an answer may take."""

# Announcements, from `source/announcer.py`.

URGENT_ANNOUNCE_INTERVAL = 0.008
"""While there is news that nodes must not miss, or an answer that one waits for."""
WAITING_ANNOUNCE_INTERVAL = 0.1
"""Just after the launch, or after a node joined. It is how long a node takes to find the source."""
SENDING_ANNOUNCE_INTERVALS = (0.03, 0.1)
SENDING_ANNOUNCE_SLOTS = 1000
MAX_ANNOUNCE_INTERVAL = 1.0
"""While sending, announcements come after that many slots, within the two intervals. On a slow link they keep
to their share of it, but are never further apart than this."""
MOST_UNANNOUNCED_SLOTS = 4000
"""On the fastest links they come sooner, as a node drops symbols that are far past the last that it heard."""
IDLE_ANNOUNCE_INTERVAL = 0.04
"""Just after the window closed. A node asks for repairs only once it has heard so."""
QUIET_ANNOUNCE_INTERVALS = (0.25, 0.55)
"""During a long pause, on a fast path and on a slow one."""
RELAY_HEARTBEAT = 1.5
"""A relay that passes on reports passes on an announcement at least this often."""
QUIET_AFTER = 0.5
"""A pause counts as long after this."""

# Probes.

PROBES_PER_BURST = 8
"""Few enough for a shallow queue or a policer's bucket to take them back to back."""
GAUGING_DELAY = 0.25
"""A waiting source sends its first burst once no node has joined for this long."""
MEASURING_AIR = 0.08
"""Before the start, no further burst goes once probes and their reports have taken this long."""
MIN_PROBE_INTERVAL = 0.025
"""Between bursts before the start."""
PROBE_REPORT_TIME = 0.02
"""Beyond the round trip, how long the source waits for reports of a burst."""
SEARCH_PROBE_INTERVAL = 0.1
"""At first, while no known link reaches some node."""
RELAY_PROBE_INTERVAL = 1.0
"""The least between rounds, once the first few have been."""
UNNUMBERED_PROBE_ROUNDS = (1.0, 0.1)
"""Between a relay's bursts for a source that does not number the rounds: as a rule, and when it is eager."""
SLOW_PROBE_TIME = 0.015
LONGEST_PROBE_BURST = 1.2
"""What a probe may take until a burst has been timed, and what a whole burst takes at 100 kbit/s."""

# Joining, in `source/join.py`.

DEFAULT_WAIT = 30.0
"""For nodes that are expected, without `--wait`. With none expected, the first may take twice this."""
WAITING_NOTICE_INTERVAL = 2.0
"""Between the log's lines on who is absent. Nodes that are running already have joined by the first."""
JOIN_LULL = 1.0
"""With nobody in particular expected, the source starts this long after the latest node joined."""
ONE_WAY_WAIT = 0.2
"""A one-way source announces for at least this long before it sends, so that nodes can join."""
PLAN_CONFIRM_TIMEOUT = 0.5
PLAN_CALL_INTERVAL = 0.02
"""The longest that the source waits for nodes to confirm the first plan, and how often it asks again."""
JOIN_CHECK_INTERVAL = 0.005
EMPTY_JOIN_CHECK_INTERVAL = 0.05
JOIN_CHECK_TIME_PER_NODE = 5e-5
"""How often the source checks whether it may start: with members, with none, and more for each member."""

# The source's review of its members and its plan.

REVIEW_INTERVALS = (0.02, 0.25)
REVIEW_TIME_PER_NODE = 2e-4
"""A review looks at every member, so it is rarer with many, within these bounds."""
NO_PROGRESS_TIMEOUT = 60.0
"""A node that reports but gains nothing is dropped after this long, without `--timeout`."""
MIN_SPEED_GRACE = 2.0
"""A node may hold the transfer under `--min-speed` for this long, which outlasts a bad first estimate."""
TABLE_TRUST_TIME = 0.5
"""Beyond the round trip, how long a node may hear no symbol at all before the table is doubted."""
REPLAN_INTERVALS = (0.01, 0.2)
"""The first estimates sharpen quickly, so the gap between plans starts short and grows."""
END_GAME_TIME = 1.0
"""With less than a window left to send, the plan stands for this long."""
PLANNING_TIME_LIMIT = 1.0
"""During a transfer, a good plan now is worth more than the best one later."""
SCHEDULE_NOTICE = 0.05
SCHEDULE_NOTICE_SLOTS = 10
"""Between publishing a schedule and its first slot, so that nodes have several chances to hear it."""
FIXED_RATE_CHECK_INTERVAL = 1.0
"""How often a source with `--rate` checks whether it is reaching that rate."""

# Sending.

SEND_RETRY_DELAY = 0.002
"""After the socket was full, or the content had nothing ready."""
TAIL_DELAY = 0.004
TAIL_TIME = 0.06
"""A stream's tail begins after the delay and is spread over the time, as more data often makes it
needless."""
DISK_STALL_TIME = 0.25
DISK_WARNING_DELAY = 5.0
"""Content that has given nothing for the first is what limits the source. After the second, it warns."""
DROP_WARNING_INTERVAL = 10.0
"""Between warnings that a live stream's input is being dropped."""

# Receivers.

CHECK_INTERVAL = 0.1
"""How often a node looks for timeouts when nothing arrives."""
ABANDON_SILENCE = 2.0
"""Once its end was announced or another transfer has begun, a silent transfer is given up after this."""
STOP_REPORT_TIME = 0.3
"""Beyond one interval between reports, how long a node that is being stopped tries to tell the source."""
NARROW_PATH_EVIDENCE = ((8, 12), (3, 300))
NARROW_PATH_TIME = 0.25
"""A node that hears this many announcements of new slots, over this many slots and this time, and not one
symbol, takes the symbols to be too large for the path."""
NARROW_HOP_BEACONS, NARROW_HOP_SYMBOLS = 3, (40, 200)
"""The same in a mesh, by its helper's beacons and the symbols that they show it to have missed in a row: if
it has never heard a frame of that size, and if it has."""
NARROW_PATH_PROBES = 12
"""The same for one that hears this many of the smaller probes, and none of the larger."""
SOURCE_RESTART_SILENCE = 0.7
"""A node moves to a restarted source after this much silence, which is three missed announcements."""
STALE_ANNOUNCEMENT_TIMEOUT = 1.0
"""An announcement with a lower number is believed again after this long, in case the highest was damaged."""
RELAY_LAG_LIMIT = 1.5
"""The longest that a node waits for a relay's symbols after the source has moved past a packet. A relay
trails by this much only when its host is held up."""
OVERTAKING_GRACE = 0.05
"""Allowed for symbols that an announcement may have overtaken. With no repair to wait for, a one-way
transfer allows MAX_REORDER_DELAY."""
RETUNE_TIMEOUT, RETUNE_SLOTS = 0.4, 40
"""A single radio goes back to channel 0 after hearing nothing for this long and this many slots. It may have
missed a new schedule."""
UNANNOUNCED_TIMEOUT, UNANNOUNCED_SLOTS = 2.0, 800
"""The same if it hears symbols but no announcement. On a slow link, about ten have gone by then."""
SILENT_SENDER_TIMEOUT = 0.4
"""The slots of a sender that is not heard for this long count as lost, not late."""
SLOTS_RUNNING_TIME = 0.1
"""For this long after the latest symbol, slots are taken to be running."""
NEIGHBOUR_TIMEOUT = 10.0
"""A neighbour is taken to be there for this long after it was last heard."""
ADVICE_DELAY = 5.0
"""A node that has heard no source says what to check after this long."""
GAP_WARNING_INTERVAL = 2.0
"""Keeps a bad link from filling the log."""

# Relays.

RELAY_CLOCK_DELAY = 0.1
RELAY_CLOCK_DELAY_SLOTS = 16
"""A relay that has not heard the source for this long, and this many slots, goes on by its own clock."""
RELAY_CLOCK_TICK = 0.005
"""It then sends no more often than this."""

# Reordering.

PROBE_BURST_TIME = 0.003
REORDERED_PROBE_BURST_TIME = 0.05
"""How long to wait for the rest of a burst of probes: at first, and once probes have come out of order."""
MAX_REORDER_DELAY = 0.1
"""A frame that is later than this is treated as lost."""
MIN_REORDER_DELAY = 0.0005
"""Less than this is not worth a timer."""
REORDER_HALF_LIFE = 10.0
"""How quickly a late frame is forgotten."""

# Meshes.

BEACON_INTERVALS = (0.1, 2.0)
"""Between a node's beacons when it has no news. Within these bounds, they keep to their share of the air."""
ONE_WAY_BEACON_INTERVAL = 0.5
"""The same without feedback, where only senders have any, for nodes that join late."""
MESH_REVIEW_INTERVAL = 0.2
"""How often a node with nothing to say looks for neighbours that have gone quiet."""
SENDER_SILENCE = 0.4
"""While data flows, a sender that is not heard for this long, or two cycles, is called."""
