/* clang's ThreadSanitizer pass makes every compare-exchange a strong one. In its reference, each passes its result
   through the tracer, which so learns that it was weak, and can make it fail for no reason. */
#ifdef __cplusplus
extern "C" bool __tsan_weak_result(int succeeded, int is_weak) throw();
#else
_Bool __tsan_weak_result(int succeeded, int is_weak);
#endif

/* Only the spelling is looked at, so nothing is evaluated twice. A comma in an argument leaves it open. */
#define __cmmfuzz_may_be_weak(object, expected, desired, weak, success, failure, ...) \
    (sizeof #__VA_ARGS__ > 1 || (__builtin_strcmp(#weak, "0") != 0 && __builtin_strcmp(#weak, "false") != 0))

#define __c11_atomic_compare_exchange_weak(...) __tsan_weak_result(__c11_atomic_compare_exchange_weak(__VA_ARGS__), 1)
#define __atomic_compare_exchange_n(...) \
    __tsan_weak_result(__atomic_compare_exchange_n(__VA_ARGS__), __cmmfuzz_may_be_weak(__VA_ARGS__, ))
#define __atomic_compare_exchange(...) \
    __tsan_weak_result(__atomic_compare_exchange(__VA_ARGS__), __cmmfuzz_may_be_weak(__VA_ARGS__, ))
