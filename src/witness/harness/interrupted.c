enum { @IDLE, @OPEN, @TAKEN, @DONE };
static int @turn, @paused, @ticks;

/* The window is narrow, so a timer pauses the call, as preemption could, and the other thread takes a turn then. */
static void @on_tick(int @unused) {
    __atomic_store_n(&@paused, 1, __ATOMIC_RELAXED), usleep(300), __atomic_store_n(&@paused, 0, __ATOMIC_RELAXED);
    __atomic_fetch_add(&@ticks, 1, __ATOMIC_RELAXED);
}

static void *@take_turn(void *@unused) {
    @OTHER@
    return @unused;
}

static void *@other_thread(void *@unused) {
    for (;;)
        if (__atomic_load_n(&@paused, __ATOMIC_RELAXED) && __sync_bool_compare_and_swap(&@turn, @OPEN, @TAKEN))
            @take_turn(@unused), __atomic_store_n(&@turn, @DONE, __ATOMIC_RELEASE);
}

int main(int @argc, char **@argv) {
    pthread_t @other;
    @SETUP@
    pthread_create(&@other, 0, @other_thread, 0);
    signal(SIGALRM, @on_tick), ualarm(1000, 1000);
    for (int @last = 1000 * (@argc > 1 ? atof(@argv[1]) : 3); __atomic_load_n(&@ticks, __ATOMIC_RELAXED) < @last;) {
        @RESET@
        __atomic_store_n(&@turn, @OPEN, __ATOMIC_RELEASE);
        @CALL@
        if (__sync_bool_compare_and_swap(&@turn, @OPEN, @IDLE)) continue;
        while (__atomic_load_n(&@turn, __ATOMIC_ACQUIRE) != @DONE) {}
        @CHECK@
    }
    puts("nothing forbidden was seen");
}
