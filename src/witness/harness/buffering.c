#include <sched.h>

#define WITNESS_APART __attribute__((aligned(128)))
static int witness_round WITNESS_APART, witness_finished WITNESS_APART;
static int witness_mine WITNESS_APART, witness_theirs WITNESS_APART, witness_missed WITNESS_APART;
/* Each thread has a column. A store to one misses the cache, and holds up the stores behind it. */
static volatile char witness_ballast[8][128] WITNESS_APART;

static void witness_write_ballast(int column) {
    for (int line = 0; line < 8; line++)
        witness_ballast[line][column] = 1;
}

/* A store waits in a buffer for nanoseconds, so the threads need a core each. */
static void witness_take_core(int nth) {
    cpu_set_t cores;
    sched_getaffinity(0, sizeof cores, &cores);
    for (int core = 0; core < CPU_SETSIZE; core++)
        if (CPU_ISSET(core, &cores) && nth-- != 0)
            CPU_CLR(core, &cores);
    sched_setaffinity(0, sizeof cores, &cores);
}

static void witness_delay(int steps) {
    while (steps--)
        __asm__ volatile("");
}

static void *witness_other_thread(void *unused) {
    witness_take_core(1);
    for (int round = 1, now;; round++) {
        while ((now = __atomic_load_n(&witness_round, __ATOMIC_ACQUIRE)) != round)
            if (now < 0)
                return unused;
        witness_delay(round % 61);
        __atomic_store_n(&witness_theirs, 1, __ATOMIC_SEQ_CST);
        @OTHER@
        witness_write_ballast(1);
        __atomic_store_n(&witness_finished, round, __ATOMIC_RELEASE);
    }
}

int main(int argc, char **argv) {
    pthread_t other;
    int witness_failed = 0;
    if (argc > 1)
        sscanf(argv[1], "%lf", &witness_seconds);
    witness_set_up();
    if (pthread_create(&other, 0, witness_other_thread, 0))
        return 2;
    witness_take_core(0);
    for (int witness_next = 1; !witness_failed && witness_has_time(); witness_next++) {
        witness_reset();
        WITNESS_SET(witness_mine, 0);
        WITNESS_SET(witness_theirs, 0);
        __atomic_store_n(&witness_round, witness_next, __ATOMIC_SEQ_CST);
        witness_delay(witness_next % 509);
        witness_write_ballast(0);
        WITNESS_SET(witness_mine, 1);
        @CALL@
        int witness_saw = __atomic_load_n(&witness_theirs, __ATOMIC_SEQ_CST);
        while (__atomic_load_n(&witness_finished, __ATOMIC_ACQUIRE) != witness_next) {}
        witness_failed = witness_missed && !witness_saw;
    }
    WITNESS_SET(witness_round, -1);
    pthread_join(other, 0);
    puts(witness_failed ? "forbidden: neither thread saw the other's store" : "nothing forbidden was seen");
    return witness_failed;
}
