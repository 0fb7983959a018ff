static int @stop;

static void *@other_thread(void *@unused) {
    @OTHER@
    return @unused;
}

int main(int @argc, char **@argv) {
    double @end = @now() + (@argc > 1 ? atof(@argv[1]) : 3);
    pthread_t @other;
    @SETUP@
    pthread_create(&@other, 0, @other_thread, 0);
    for (long @round = 0; @round % 1000 || @now() < @end; @round++) {
        @RESET@
        @CALL@
    }
    __atomic_store_n(&@stop, 1, __ATOMIC_RELAXED);
    pthread_join(@other, 0);
    puts("nothing forbidden was seen");
}
