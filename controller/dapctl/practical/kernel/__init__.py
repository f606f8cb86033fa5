"""The tick of `practical.run` in C99. The extension `_kernel.c` and the export both include these very files.

The C reads constant tables, which `tables.h` lists, and changes only a `policy_state`, which `state.h` lists. Whoever
includes it says how to reach them: `T(name)` is a size, a number or a table; `AT(name, k)` and `INT(name, k)` are a
table's entries. In the extension the sizes are known at run time. In an export they are constants, so the compiler
drops every branch that the loop does not need.
"""
