"""Keeping multicast sockets working while their interface and their switch change under them.

A socket gives no error when it goes deaf. So once a second, and soon after any failed send, the interface is
looked up again, and sockets are replaced if it is another device or has another address. A group that has
gone silent is left and joined again, which makes the host repeat its IGMP or MLD report. A snooping switch
with no querier never asks for one, and forgets its members after a few minutes.
"""

import asyncio
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress

from msgspec import Struct

from mwncast_node.errors import InputError
from mwncast_node.net.interfaces import Address, Interface, follow_interface
from mwncast_node.net.routing import ReversePathFilter, member_sockets
from mwncast_node.net.sockets import GroupListener
from mwncast_node.protocol.results import Event

RETRY_INTERVAL = 0.1
"""Seconds between looks at an interface while sends fail, or its sockets cannot be opened."""
REJOIN_INTERVALS = (2, 10)
"""Seconds between joins of a silent group: at first, and after `LONG_SILENCE`."""
LONG_SILENCE = 60
SHORT_SILENCE = 4
"""A group that is heard again within this many seconds was probably cut off, rather than idle."""
NOTICE_INTERVAL = 600
"""Seconds between the log's mentions of that."""
HANDOVER_TIME = 0.03
"""Seconds that a node stays out of a group, so that the host's other nodes are out of it at the same time."""
MAX_ECHOES = 8
"""Datagrams that a node sent in one second and may hear itself in the next, without taking them for news."""
EVIDENCE_TIME = 3
"""Seconds of silence over which rp_filter's drops are counted."""


class _Silence(Struct):
    seconds: int = 0
    heard_before: bool = False


class Upkeep(ABC):
    """The owner of some sockets on the interface that `wanted` names."""

    _rejoins_with_others = False
    """Whether the host's other members of a group follow the same rules, and are worth waiting for."""

    def __init__(
        self, wanted: str | None, interface: Interface, version: int, log: Callable[[Event], None]
    ) -> None:
        self.interface = interface
        self._wanted = wanted
        self._version = version
        self._log = log
        self._heard: Counter[Address] = Counter()
        """Datagrams from others in each group, during this second. Subclasses add to it."""
        self._broken = False
        """The sockets must be opened again."""
        self._fault: str | None = None
        self._member = False
        self._silences: dict[Address, _Silence] = {}
        self._noticed_at = -math.inf
        self._filter: ReversePathFilter | None = None
        self._filter_evidence: str | None = None
        self._alarm = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @abstractmethod
    async def _reopen(self, interface: Interface) -> None:
        """Close the sockets, and then open new ones. Raises OSError or InputError if it is too early."""

    def _listeners(self) -> Collection[GroupListener]:
        """Those whose memberships a switch may forget."""
        return ()

    def _joined_group(self) -> Address | None:
        """Any one group that the sockets have joined."""
        return next((each.group for each in self._listeners()), None)

    def _due(self, group: Address, silence: int, second: int) -> bool:
        """Whether to join again in this second of the clock, after this many with nothing heard."""
        return silence == 1 or (silence > 1 and second % REJOIN_INTERVALS[silence > LONG_SILENCE] == 0)

    def _often_idle(self, group: Address) -> bool:
        """Whether some seconds of silence are usual there, and so no sign of a fault."""
        return False

    def _after_check(self) -> None:
        return

    def _start_upkeep(self) -> asyncio.Task[None]:
        self._member = self._is_member()
        self._watch_filter()
        self._task = asyncio.create_task(self._run())
        return self._task

    async def _stop_upkeep(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def _check_soon(self) -> None:
        self._alarm.set()

    def cause_of_silence(self) -> str | None:
        """What this host's own state says about why nothing is heard, if it says anything."""
        if self._fault:
            return f"{self.interface.name} {self._fault}"
        found = self._filter and self._filter.evidence()
        return "; ".join(found) if found else self._filter_evidence

    async def _run(self) -> None:
        loop = asyncio.get_running_loop()
        # Whole seconds of a clock that the host's processes share, so that they rejoin together.
        second = math.floor(loop.time()) + 1
        while True:
            with suppress(TimeoutError):
                # Loopback has no switch, and is not unplugged.
                async with asyncio.timeout_at(None if self.interface.loopback else second):
                    await self._alarm.wait()
            due = loop.time() >= second and not self.interface.loopback
            self._alarm.clear()
            await self._check_interface()
            if due:
                await self._review_groups(second)
                second = math.floor(loop.time()) + 1
            if self._broken:
                self._check_soon()
            left = second - loop.time()
            await asyncio.sleep(left if 0 < left < RETRY_INTERVAL else RETRY_INTERVAL)

    async def _check_interface(self) -> None:
        former, former_fault = self.interface, self._fault
        try:
            found = follow_interface(self._wanted, former, self._version)
        except OSError:
            return
        fault = found.fault if found else "is gone"
        # An IPv4 socket sends from one address. For IPv6 the kernel picks one each time.
        moved = not found or found.index != former.index or (self._version == 4 and found != former)
        # A device that is made again under its old index has lost its memberships all the same.
        self._broken |= moved or (self._member and not self._is_member())
        reopened = False
        if found and self._broken:
            try:
                await self._reopen(found)
                self._broken, reopened = False, True
            except (OSError, InputError) as error:
                fault = fault or f"cannot be used ({getattr(error, 'strerror', None) or error})"
        self._fault = fault
        if fault and fault != former_fault:
            self._log(Event("interface", f"{former.name} {fault}: waiting for it", "warning"))
        if not found or self._broken:
            return
        self.interface, self._member = found, self._is_member()
        if reopened or found != former or (former_fault and not fault):
            self._silences.clear()
            how = "opened new sockets on" if reopened else "carrying on with"
            self._log(Event("interface", f"{how} {found}"))
        self._after_check()

    def _is_member(self) -> bool:
        group = self._joined_group()
        return bool(group and member_sockets(group, self.interface))

    async def _review_groups(self, second: int) -> None:
        listeners = self._listeners()
        self._silences = {each.group: self._silences.get(each.group, _Silence()) for each in listeners}
        for group, silence in self._silences.items():
            if self._heard[group] <= 0:
                silence.seconds += 1
                continue
            cut_off = silence.heard_before and 0 < silence.seconds <= SHORT_SILENCE
            if cut_off and not self._often_idle(group) and second - self._noticed_at > NOTICE_INTERVAL:
                self._noticed_at = second
                message = (
                    f"group {group} was silent until this node joined it again. Unless its sender paused, a "
                    f"switch on {self.interface.name} forgets its members, and needs an IGMP or MLD querier"
                )
                self._log(Event("rejoined", message))
            silence.seconds, silence.heard_before = 0, True
        self._heard = Counter({group: max(-MAX_ECHOES, min(0, n)) for group, n in self._heard.items()})
        self._review_filter(min((each.seconds for each in self._silences.values()), default=0))
        due = {group for group, each in self._silences.items() if self._due(group, each.seconds, second)}
        await self._rejoin([each for each in listeners if each.group in due])

    async def _rejoin(self, listeners: Collection[GroupListener]) -> None:
        """A socket that cannot join now stays silent, and so is tried again."""
        shared = []
        for listener in listeners:
            with suppress(OSError):
                listener.leave()
            # The host reports a join only if none of its sockets is a member.
            if self._rejoins_with_others and member_sockets(listener.group, listener.interface):
                shared.append(listener)
            else:
                with suppress(OSError):
                    listener.join()
        await asyncio.sleep(HANDOVER_TIME if shared else 0)
        for listener in shared:
            with suppress(OSError):
                listener.join()

    def _watch_filter(self) -> None:
        if self._version == 4 and not self.interface.loopback:
            self._filter = ReversePathFilter(self.interface)

    def _review_filter(self, silence: int) -> None:
        if not silence:
            self._filter = self._filter_evidence = None
        elif not self._filter:
            self._watch_filter()
        elif silence % EVIDENCE_TIME == 0 and not self._filter_evidence:
            if found := self._filter.evidence():
                self._filter_evidence = "; ".join(found)
                self._log(Event("rp_filter", f"nothing is heard: {self._filter_evidence}", "warning"))
            self._watch_filter()
