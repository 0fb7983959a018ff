extern char @sanitizer __asm__("__tsan_acquire") __attribute__((weak)); /* which cannot be stepped */
static int @paused, @done;

/* Runs after each instruction, by the trap flag, and holds the call up right after its release. */
static void @on_step(int @unused) {
    @PAUSE@
    __atomic_store_n(&@paused, 1, __ATOMIC_RELAXED);
    while (!__atomic_load_n(&@done, __ATOMIC_ACQUIRE)) {}
}

static void *@other_thread(void *@unused) {
    @OTHER@
    __atomic_store_n(&@done, 1, __ATOMIC_RELEASE);
    return @unused;
}

int main(void) {
    pthread_t @other;
    @SETUP@
    signal(SIGTRAP, @on_step);
    pthread_create(&@other, 0, @other_thread, 0);
    if (&@sanitizer) usleep(100); else __asm__ volatile("pushfq; orq $256, (%%rsp); popfq" ::: "memory");
    @CALL@
    __asm__ volatile("pushfq; andq $~256, (%%rsp); popfq" ::: "memory");
    pthread_join(@other, 0);
    @CHECK@
    puts("nothing forbidden was seen");
}
