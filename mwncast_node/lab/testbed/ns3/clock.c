/* Preloaded into a node, this makes it tell the time by the simulator's clock, and wait by it.
 *
 * That clock never outruns the real one. A wait therefore sleeps for the time that remains, looks at the
 * clock, and sleeps again if it is early. Only the calls that Python and UFTP make are replaced.
 */
#define _GNU_SOURCE
#include "clock.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

#define SECOND 1000000000LL

static struct SharedClock *shared;
static struct {
    __typeof__(clock_gettime) *clock_gettime;
    __typeof__(clock_nanosleep) *clock_nanosleep;
    __typeof__(sem_clockwait) *sem_clockwait;
    __typeof__(recvmmsg) *recvmmsg;
} libc;

/* Another library's constructor may ask the time before this one has run. */
__attribute__((constructor)) static void attach(void)
{
    if (shared)
        return;
    libc.clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
    libc.clock_nanosleep = dlsym(RTLD_NEXT, "clock_nanosleep");
    libc.sem_clockwait = dlsym(RTLD_NEXT, "sem_clockwait");
    libc.recvmmsg = dlsym(RTLD_NEXT, "recvmmsg");
    const char *path = getenv("SIMULATOR_CLOCK");
    int file = open(path ? path : "", O_RDWR | O_CLOEXEC);
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (shared == MAP_FAILED) {
        perror("cannot open the simulator's clock");
        _exit(1);
    }
    close(file);
    int32_t slot = __atomic_fetch_add(&shared->process_count, 1, __ATOMIC_ACQ_REL);
    if (slot < MAX_PROCESSES)
        STORE(shared->processes[slot], getpid());
}

static int64_t from_timespec(const struct timespec *time) { return time->tv_sec * SECOND + time->tv_nsec; }

static struct timespec to_timespec(int64_t time) { return (struct timespec){time / SECOND, time % SECOND}; }

static struct timeval to_timeval(int64_t time) { return (struct timeval){time / SECOND, time % SECOND / 1000}; }

static int64_t now(void)
{
    attach();
    return LOAD(shared->now);
}

static int64_t origin(clockid_t clock)
{
    attach();
    return clock == CLOCK_REALTIME ? shared->wall_origin : shared->monotonic_origin;
}

/* How long to sleep before looking again. Half a tick at least, or a stopped clock would make this spin. */
static struct timespec nap(int64_t end)
{
    int64_t left = end - now();
    return to_timespec(left > TICK / 2 ? left : TICK / 2);
}

/* The true CLOCK_MONOTONIC at which that nap ends. */
static struct timespec nap_end(int64_t end)
{
    struct timespec length = nap(end), start;
    libc.clock_gettime(CLOCK_MONOTONIC, &start);
    return to_timespec(from_timespec(&start) + from_timespec(&length));
}

int clock_gettime(clockid_t clock, struct timespec *time)
{
    attach();
    if (clock != CLOCK_REALTIME && clock != CLOCK_MONOTONIC)
        return libc.clock_gettime(clock, time);
    *time = to_timespec(origin(clock) + now());
    return 0;
}

int gettimeofday(struct timeval *restrict time, void *restrict zone)
{
    *time = to_timeval(origin(CLOCK_REALTIME) + now());
    return 0;
}

int clock_nanosleep(clockid_t clock, int flags, const struct timespec *time, struct timespec *left)
{
    int64_t end = from_timespec(time) + (flags & TIMER_ABSTIME ? -origin(clock) : now());
    while (now() < end) {
        struct timespec length = nap(end);
        int error = libc.clock_nanosleep(CLOCK_MONOTONIC, 0, &length, NULL);
        if (error && left)
            *left = nap(end);
        if (error)
            return error;
    }
    return 0;
}

int nanosleep(const struct timespec *length, struct timespec *left)
{
    int error = clock_nanosleep(CLOCK_MONOTONIC, 0, length, left);
    if (error)
        errno = error;
    return error ? -1 : 0;
}

int usleep(useconds_t microseconds)
{
    struct timespec length = to_timespec(microseconds * 1000LL);
    return nanosleep(&length, NULL);
}

int sem_clockwait(sem_t *restrict semaphore, clockid_t clock, const struct timespec *restrict time)
{
    int64_t end = from_timespec(time) - origin(clock);
    for (;;) {
        struct timespec until = nap_end(end);
        int result = libc.sem_clockwait(semaphore, CLOCK_MONOTONIC, &until);
        if (result == 0 || errno != ETIMEDOUT || now() >= end)
            return result;
    }
}

/* This one times out after a single nap: Python's threads ask each other for the interpreter by it, and
 * must get it while the clock stands still. A condition does not say which clock it uses, but the two are
 * decades apart. */
int pthread_cond_timedwait(pthread_cond_t *restrict condition, pthread_mutex_t *restrict mutex,
                           const struct timespec *restrict time)
{
    int64_t given = from_timespec(time);
    clockid_t clock = given >= origin(CLOCK_REALTIME) ? CLOCK_REALTIME : CLOCK_MONOTONIC;
    struct timespec until = nap_end(given - origin(clock));
    return pthread_cond_clockwait(condition, mutex, CLOCK_MONOTONIC, &until);
}

int epoll_wait(int poller, struct epoll_event *events, int most, int milliseconds)
{
    int64_t end = now() + milliseconds * 1000000LL;
    for (;;) {
        int ready = epoll_pwait(poller, events, most, milliseconds, NULL);
        int64_t left = end - now();
        if (ready || left <= 0)
            return ready;
        milliseconds = (left + 999999) / 1000000;
    }
}

int select(int count, fd_set *restrict reading, fd_set *restrict writing, fd_set *restrict failing,
           struct timeval *restrict timeout)
{
    if (!timeout)
        return pselect(count, reading, writing, failing, NULL, NULL);
    int64_t end = now() + timeout->tv_sec * SECOND + timeout->tv_usec * 1000LL;
    fd_set *sets[] = {reading, writing, failing}, asked[3];
    for (int at = 0; at < 3; at++)
        if (sets[at])
            asked[at] = *sets[at];
    for (;;) {
        struct timespec length = now() < end ? nap(end) : to_timespec(0);
        int ready = pselect(count, reading, writing, failing, &length, NULL);
        int64_t left = end - now();
        *timeout = to_timeval(left > 0 ? left : 0);
        if (ready || left <= 0)
            return ready;
        for (int at = 0; at < 3; at++)
            if (sets[at])
                *sets[at] = asked[at];
    }
}

/* The simulated wall time of the tick during which the kernel took this stamp. */
static struct timespec simulated_stamp(const struct timespec *stamp)
{
    int64_t tick = now() / TICK, oldest = tick < REMEMBERED_TICKS ? 0 : tick - REMEMBERED_TICKS + 1;
    while (tick > oldest && LOAD(shared->tick_began[tick % REMEMBERED_TICKS]) > from_timespec(stamp))
        tick--;
    return to_timespec(origin(CLOCK_REALTIME) + tick * TICK);
}

int recvmmsg(int socket, struct mmsghdr *messages, unsigned most, int flags, struct timespec *timeout)
{
    attach();
    int count = libc.recvmmsg(socket, messages, most, flags, timeout);
    for (int at = 0; at < count; at++) {
        struct msghdr *message = &messages[at].msg_hdr;
        for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
            if (item->cmsg_level != SOL_SOCKET || item->cmsg_type != SCM_TIMESTAMPNS)
                continue;
            struct timespec stamp;
            memcpy(&stamp, CMSG_DATA(item), sizeof stamp);
            stamp = simulated_stamp(&stamp);
            memcpy(CMSG_DATA(item), &stamp, sizeof stamp);
        }
    }
    return count;
}
