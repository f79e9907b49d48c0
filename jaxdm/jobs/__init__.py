"""Long computations, which can go on after an interruption and be shared among processes.

A job is one study, reproduction or limit. It is made of steps, and most steps have many
independent rows, such as simulated experiments. Start reading at `job.py`. `checkpoint` keeps
finished rows on the disk, `team` passes them between processes, `packing` turns them into bytes for
both, and `digests` makes sure that only rows from the very same set-up are ever joined.
"""
