# What the monitors and `layout.rs` agree on, as offsets in bytes.

# The page of variables follows the page that the monitor is copied to.
.equ CONTROL, 4096
# Set once: what to map, and the bounds within which the monitor may run ahead.
.equ MAP_START, 0
.equ MAP_LENGTH, 8
.equ MAP_FILE, 16
.equ THREAD_POINTER, 24
.equ TEXT_START, 32
.equ TEXT_LENGTH, 40
.equ READABLE_START, 48
.equ READABLE_LENGTH, 56
.equ WRITABLE_START, 64
.equ WRITABLE_LENGTH, 72
.equ EXITS, 80
.equ VECTORS_IN, 88
.equ VECTORS_OUT, 96
# Set for each stretch. The table has, for each two bytes of text, the 32-bit offset of a block from the variables, or 0.
.equ TABLE, 104
.equ STACK_START, 112
.equ STACK_LENGTH, 120
.equ FIRST_CODE, 128
.equ LAST_ENTRY, 136
# The entry of the log that is being run. The monitor moves it on.
.equ ENTRY, 144
# Two words for a block's own use.
.equ SPARE, 152

# An entry of the log: the state before a block. The general registers come first.
.equ PROGRAM_COUNTER, 256
.equ FLAGS, 264
# Always 0, and never read: for blocks and exits that name no register.
.equ ZERO, 272
.equ DISCARD, 280
# The number of the exit that led here.
.equ EXIT_TAKEN, 288
# The 32 bytes at the address that the block is about to store to.
.equ OVERWRITTEN, 296
.equ ENTRY_SIZE, 328

# A block. Registers are given as 16-bit offsets into an entry; the rest are bytes.
.equ BLOCK_CODE, 0
.equ BLOCK_DISPLACEMENT, 8
.equ BLOCK_BASE, 16
.equ BLOCK_INDEX, 18
.equ BLOCK_EXTENSION, 20
.equ BLOCK_SHIFT, 21
.equ BLOCK_KIND, 22
.equ KIND_FREE, 0
.equ KIND_LOAD, 1
.equ KIND_STORE, 2
.equ KIND_STOP, 3

# An exit, of 32 bytes. It goes to `base` plus `offset`, and then sets `link` to `link_value`.
.equ EXIT_OFFSET, 0
.equ EXIT_LINK_VALUE, 8
.equ EXIT_BASE, 16
.equ EXIT_LINK, 18
.equ EXIT_SIZE_LOG, 5

.equ UNWRITTEN, 0xdeadc0dedeadc0de
.equ SYS_READ, 63
.equ SYS_WRITE, 64
.equ SYS_EXIT, 94
.equ SYS_MMAP, 222
.equ ALL_RIGHTS, 7
.equ SHARED_AND_FIXED, 0x11
