# Asks the binary, so that it cannot fall behind.
rouse completions fish | source
