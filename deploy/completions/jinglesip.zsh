#compdef jinglesip
# Completion for zsh. The program lists what may follow, and file names are the fallback.
local -a next
next=(${(f)"$(${words[1]} complete ${words[2,CURRENT-1]} 2>/dev/null)"})
compadd -a next || _files
