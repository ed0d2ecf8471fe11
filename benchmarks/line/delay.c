/* Joins two tap devices, holding each frame for a while, as a long line does.
 *
 *     delay FD FD MICROSECONDS LOSS
 *
 * LOSS is the share of frames to lose in each direction. It stops when its standard input closes.
 * The kernel's netem does the same, but many kernels are built without it.
 */
#define _GNU_SOURCE
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

/* Room for a second of full frames at 1.5 Gbit/s. */
enum { FRAME_BYTES = 1536, FRAMES = 1 << 17 };
/* Frames that are due this close together leave together, which saves waking for each. */
static const int64_t GRAIN_NANOSECONDS = 250000;

struct frame {
    int64_t due;
    ssize_t length;
    char bytes[FRAME_BYTES];
};

/* The frames on their way in one direction, in a ring. */
struct lane {
    int from, to;
    size_t first, count;
    struct frame *frames;
};

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static void take(struct lane *lane, int64_t due, double loss) {
    /* Starting over keeps the memory in use small, and so in the processor's cache. */
    if (lane->count == 0) lane->first = 0;
    while (lane->count < FRAMES) {
        struct frame *frame = &lane->frames[(lane->first + lane->count) % FRAMES];
        frame->length = read(lane->from, frame->bytes, FRAME_BYTES);
        if (frame->length <= 0) return;
        frame->due = due;
        lane->count += drand48() >= loss;
    }
}

/* Returns when the next frame is due. */
static int64_t give(struct lane *lane, int64_t time) {
    for (; lane->count; lane->count--, lane->first = (lane->first + 1) % FRAMES) {
        struct frame *frame = &lane->frames[lane->first];
        if (frame->due > time) return frame->due;
        /* A device that is down refuses the frame, which is then lost like any other. */
        if (write(lane->to, frame->bytes, frame->length) < 0) continue;
    }
    return INT64_MAX;
}

int main(int argc, char **argv) {
    if (argc != 5) return fputs("Usage: delay FD FD MICROSECONDS LOSS\n", stderr), 2;
    int ends[] = {atoi(argv[1]), atoi(argv[2])};
    int64_t delay = atoll(argv[3]) * 1000;
    double loss = atof(argv[4]);
    struct lane lanes[2];
    struct pollfd watched[3] = {[2] = {STDIN_FILENO, POLLIN, 0}};
    for (int side = 0; side < 2; side++) {
        lanes[side] = (struct lane){ends[side], ends[!side], 0, 0, NULL};
        lanes[side].frames = calloc(FRAMES, sizeof(struct frame));
        if (!lanes[side].frames) return perror("delay"), 1;
        watched[side] = (struct pollfd){ends[side], POLLIN, 0};
    }
    while (!watched[2].revents) {
        int64_t time = now(), next = time + 1000000000;
        for (int side = 0; side < 2; side++) {
            take(&lanes[side], time + delay, loss);
            int64_t due = give(&lanes[side], time);
            if (due < next) next = due;
        }
        int64_t wait = next > time + GRAIN_NANOSECONDS ? next - time : GRAIN_NANOSECONDS;
        struct timespec pause = {wait / 1000000000, wait % 1000000000};
        /* While frames flow, it looks for new ones only when it wakes to send. */
        int flowing = delay && wait == GRAIN_NANOSECONDS;
        if (ppoll(watched + 2 * flowing, flowing ? 1 : 3, &pause, NULL) < 0) return 1;
    }
    return 0;
}
