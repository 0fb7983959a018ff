# Linked into every build in place of the C start-up files, ThreadSanitizer's library and libatomic.
# None of the stubs ever runs: the recorder knows them by name and does their work itself.
#
# The processor's own `runtime.s` comes first. It starts with `cmmfuzz_return`, and has the macro `illegal` and the
# functions that call back into the program. Those have to run, and are traced as the program's own.

.macro stub a, b, c, d
    define \a\b\c\d
.endm
.macro define name
    .weak \name
    .type \name, @function
\name:
    illegal
    .size \name, . - \name
.endm

.irp name, init, func_entry, func_exit, read_range, write_range, vptr_read, vptr_update, memcpy, memmove, memset
    stub __tsan_\name
.endr
# What a made-up pointer to a function leads to.
    stub __tsan_callback
.irp name, ignore_thread_begin, ignore_thread_end, atomic_thread_fence, atomic_signal_fence, weak_result
    stub __tsan_\name
.endr
.irp name, load, store, exchange, compare_exchange, is_lock_free, feraiseexcept
    stub __atomic_\name
.endr

.macro sized bytes, bits
    .irp access, read, write, volatile_read, volatile_write, read_write
        stub __tsan_, \access, \bytes
        stub __tsan_unaligned_, \access, \bytes
    .endr
    .irp name, load, store, exchange, fetch_add, fetch_sub, fetch_and, fetch_or, fetch_xor, fetch_nand
        stub __tsan_atomic, \bits, _, \name
        stub __atomic_, \name, _, \bytes
    .endr
    .irp name, strong, weak, val
        stub __tsan_atomic, \bits, _compare_exchange_, \name
    .endr
    .irp name, compare_exchange, add_fetch, sub_fetch, and_fetch, or_fetch, xor_fetch, nand_fetch
        stub __atomic_, \name, _, \bytes
    .endr
.endm
    sized 1, 8
    sized 2, 16
    sized 4, 32
    sized 8, 64
    sized 16, 128

.irp name, __tsan_end_thread, __tsan_finish_once, __tsan_swap, __cxa_guard_acquire, __cxa_guard_release, __cxa_guard_abort
    stub \name
.endr

    .section .rodata
    .weak __dso_handle
    .hidden __dso_handle
    .balign 8
__dso_handle:
    .quad 0

# The stacks and the heap. `Arena` divides it.
    .bss
    .balign 4096
    .globl cmmfuzz_arena
    .type cmmfuzz_arena, @object
cmmfuzz_arena:
    .skip 64 << 20
    .size cmmfuzz_arena, 64 << 20

    .globl cmmfuzz_thread_argument
    .type cmmfuzz_thread_argument, @object
cmmfuzz_thread_argument:
    .skip 8
    .size cmmfuzz_thread_argument, 8

# The number of `pthread_key_t`s, and both threads' values for them.
    .globl cmmfuzz_keys
cmmfuzz_keys:
    .skip 8 + 2 * 128 * 8

    .section .note.GNU-stack, "", @progbits
