"""The napari plugin. Nothing else in bbseg imports napari or Qt."""
