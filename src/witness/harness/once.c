static void *@other_thread(void *@unused) {
    @OTHER@
    return @unused;
}

int main(void) {
    pthread_t @other;
    @SETUP@
    pthread_create(&@other, 0, @other_thread, 0);
    @CALL@
    pthread_join(@other, 0);
    @CHECK@
    puts("nothing forbidden was seen");
}
