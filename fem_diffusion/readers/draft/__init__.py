"""A first study file: drafted from the user's own files, or copied from an example."""

from fem_diffusion.readers.draft.compose import Draft, copy_study, draft_study

__all__ = ["Draft", "copy_study", "draft_study"]
