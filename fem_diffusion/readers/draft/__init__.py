"""A first study file: drafted from the user's own files, or copied from an example.

`survey` opens the files and `columns` judges each table. `places`, `ground`, `captures` and `fieldwork` then fill in
a `plan`, which `wording` writes out, and which `compose` tries, mends and saves.
"""

from fem_diffusion.readers.draft.compose import Draft, copy_study, draft_study

__all__ = ["Draft", "copy_study", "draft_study"]
