static int @ready;

static void *@other_thread(void *@unused) {
    __atomic_store_n(&@ready, 1, __ATOMIC_RELAXED);
    @delay(300);
    @OTHER@
    return @unused;
}

int main(int @argc, char **@argv) {
    double @end = @now() + (@argc > 1 ? atof(@argv[1]) : 3);
    pthread_t @other;
    @SETUP@
    for (int @round = 0; @now() < @end; @round++) {
        @RESET@
        @ready = 0;
        pthread_create(&@other, 0, @other_thread, 0);
        while (!__atomic_load_n(&@ready, __ATOMIC_RELAXED)) {}
        @delay(@round * 37 % 601);
        @CALL@
        pthread_join(@other, 0);
        @CHECK@
    }
    puts("nothing forbidden was seen");
}
