extern char @sanitizer __asm__("__tsan_acquire") __attribute__((weak)); /* which cannot be stepped */
static int @at, @steps, @paused;

/* The window is narrow, so the trap flag pauses the call after each instruction in turn, as preemption could. */
static void @on_step(int @unused) {
    @PAUSE@
}

static void *@other_thread(void *@unused) {
    while (!__atomic_load_n(&@paused, __ATOMIC_RELAXED)) usleep(20);
    @OTHER@
    return @unused;
}

int main(int @argc, char **@argv) {
    @SETUP@
    signal(SIGTRAP, @on_step);
    for (double @end = @now() + (@argc > 1 ? atof(@argv[1]) : 3); @now() < @end || (@steps < 0 && @at < 200);) {
        @RESET@
        @steps = @at = @steps < 0 ? @at + 1 : 0, @paused = &@sanitizer != 0;
        pthread_t @other; pthread_create(&@other, 0, @other_thread, 0);
        if (&@sanitizer) usleep(100); else __asm__ volatile("pushfq; orq $256, (%%rsp); popfq" ::: "memory");
        @CALL@
        __asm__ volatile("pushfq; andq $~256, (%%rsp); popfq" ::: "memory");
        __atomic_store_n(&@paused, 1, __ATOMIC_RELAXED), pthread_join(@other, 0);
        @CHECK@
    }
    puts("nothing forbidden was seen");
}
