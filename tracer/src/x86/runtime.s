# Linked into every build in place of the C start-up files, ThreadSanitizer's library and libatomic.
# None of these functions ever runs: the recorder knows them by name and does their work itself.

    .text
    .globl cmmfuzz_return
cmmfuzz_return:
    int3

.macro stub a, b, c, d
    define \a\b\c\d
.endm
.macro define name
    .weak \name
    .type \name, @function
\name:
    ud2
    .size \name, 2
.endm

.irp name, init, func_entry, func_exit, read_range, write_range, vptr_read, vptr_update, memcpy, memmove, memset
    stub __tsan_\name
.endr
.irp name, ignore_thread_begin, ignore_thread_end, atomic_thread_fence, atomic_signal_fence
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

    .section .rodata
    .weak __dso_handle
    .hidden __dso_handle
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

    .section .note.GNU-stack, "", @progbits
