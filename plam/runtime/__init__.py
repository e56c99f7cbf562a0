"""Small tools that know nothing of models: compilation, threads, progress, linear algebra and wording."""
