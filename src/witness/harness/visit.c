#include <signal.h>

static int witness_round, witness_finished, witness_done, witness_acted;
/* These only steer the timing. They are relaxed, so they order nothing. */
static int witness_paused, witness_resumed, witness_returned, witness_steps, witness_pause_at;
static witness_bits witness_seen;

static void witness_nap(void) {
    struct timespec moment = {0, 20000};
    nanosleep(&moment, 0);
}

/* The window is a few instructions wide. To hit it on any machine, the processor's trap flag holds the function up
   after its first instruction in one round, after its second in the next, and so on, as preemption could. */
#ifdef __has_feature
#if __has_feature(thread_sanitizer)
#define WITNESS_NO_STEPS
#endif
#endif
#if defined(WITNESS_NO_STEPS) || defined(__SANITIZE_THREAD__) || !defined(__x86_64__)
#define WITNESS_FLAGS(change) WITNESS_SET(witness_paused, 1)
#else
#define WITNESS_FLAGS(change) \
    __asm__ volatile("lea -128(%%rsp), %%rsp; pushfq; " change ", (%%rsp); popfq; lea 128(%%rsp), %%rsp" ::: "memory", "cc")
#endif

static void witness_on_step(int number) {
    (void)number;
    if (__atomic_fetch_add(&witness_steps, 1, __ATOMIC_RELAXED) != WITNESS_GET(witness_pause_at))
        return;
    WITNESS_SET(witness_paused, 1);
    for (int i = 0; i < 40 && !WITNESS_GET(witness_resumed); i++)
        witness_nap();
}

/* Lets the function run on for a moment, and says whether it was still running. */
static inline int witness_let_run(void) {
    int is_running = !WITNESS_GET(witness_returned);
    WITNESS_SET(witness_resumed, 1);
    witness_nap();
    return is_running;
}

static int witness_act(void) {
    @OTHER@
    return 1;
}

static void *witness_other_thread(void *unused) {
    for (int round = 1;; round++) {
        while (__atomic_load_n(&witness_round, __ATOMIC_ACQUIRE) != round
               || !(WITNESS_GET(witness_paused) || WITNESS_GET(witness_returned))) {
            if (WITNESS_GET(witness_done))
                return unused;
            witness_nap();
        }
        witness_acted = witness_act();
        WITNESS_SET(witness_resumed, 1);
        __atomic_store_n(&witness_finished, round, __ATOMIC_RELEASE);
    }
}

static int witness_is_forbidden(void) {
    @CHECK@
}

int main(int argc, char **argv) {
    pthread_t other;
    int witness_failed = 0;
    if (argc > 1)
        sscanf(argv[1], "%lf", &witness_seconds);
    signal(SIGTRAP, witness_on_step);
    witness_set_up();
    if (pthread_create(&other, 0, witness_other_thread, 0))
        return 2;
    for (int witness_next = 1; !witness_failed && witness_has_time(); witness_next++) {
        witness_reset();
        WITNESS_SET(witness_pause_at, (WITNESS_GET(witness_pause_at) + 1) % (WITNESS_GET(witness_steps) + 1));
        WITNESS_SET(witness_steps, 0);
        WITNESS_SET(witness_paused, 0);
        WITNESS_SET(witness_resumed, 0);
        WITNESS_SET(witness_returned, 0);
        __atomic_store_n(&witness_round, witness_next, __ATOMIC_RELEASE);
        WITNESS_FLAGS("orq $256");
        @CALL@
        WITNESS_FLAGS("andq $~256");
        WITNESS_SET(witness_returned, 1);
        while (__atomic_load_n(&witness_finished, __ATOMIC_ACQUIRE) != witness_next)
            witness_nap();
        witness_failed = witness_acted && witness_is_forbidden();
    }
    WITNESS_SET(witness_done, 1);
    pthread_join(other, 0);
    if (!witness_failed)
        puts("nothing forbidden was seen");
    return witness_failed;
}
