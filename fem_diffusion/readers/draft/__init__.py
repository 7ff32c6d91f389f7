"""A first study file, from an interview about the user's own files.

`survey` opens the files, `contents` describes their columns, and `guesses` says what each table is likely to be.
`compose` then puts the `questions` of `captures`, `sites`, `stream`, `batches`, `effort`, `ground` and `covariates`,
whose answers fill in a `plan`. `trial` loads that, and asks about each problem. `wording` writes the file, and
`prompts` shows a question in a terminal.
"""

from fem_diffusion.readers.draft.compose import copy_study, draft_study
from fem_diffusion.readers.draft.result import Draft

__all__ = ["Draft", "copy_study", "draft_study"]
