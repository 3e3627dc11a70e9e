/* The page of memory through which the simulator shares its clock. All times are in nanoseconds. */
#pragma once
#include <stdint.h>

#define TICK 500000
#define REMEMBERED_TICKS 4096
#define MAX_PROCESSES 1024

struct SharedClock {
    /* channel.py reads these two. */
    int64_t now;         /* Since the simulation began: a whole number of ticks. */
    int64_t wall_origin; /* CLOCK_REALTIME when it began. */
    int64_t monotonic_origin;
    /* The true CLOCK_REALTIME at which each recent tick began, by its number modulo the length. */
    int64_t tick_began[REMEMBERED_TICKS];
    /* Each process on this clock adds its id, so that the simulator can wait for it. */
    int32_t process_count;
    int32_t processes[MAX_PROCESSES];
};

#define LOAD(field) __atomic_load_n(&(field), __ATOMIC_ACQUIRE)
#define STORE(field, value) __atomic_store_n(&(field), (value), __ATOMIC_RELEASE)
