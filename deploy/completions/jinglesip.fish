# Completion for fish. The program lists what may follow, and fish adds file names where a command takes one.
complete -c jinglesip -f -a '(jinglesip complete (commandline -opc)[2..] 2>/dev/null)'
complete -c jinglesip -F -n '__fish_seen_subcommand_from backup restore translate; or __fish_prev_arg_in -c --config'
