"""Get at the text or the arrays in a file of any format that jaxdm reads.

Start with `sources.py`, which gives a file's bytes, unpacked. `../table.py` tells the format from
them, and calls the module for it:

    text.py, quoting.py    CSV and other plain text
    hepdata.py             HEPData's CSV and YAML
    workbook.py            .xlsx
    numpy_files.py         .npy and .npz
    hdf5.py, root.py       HDF5 and ROOT
    data_frames.py         pandas objects, in place of a file

`containers.py` and `descriptions.py` hold what the binary formats share. `path_options.py` reads
the options in a path such as "run.h5?table=2".
"""
