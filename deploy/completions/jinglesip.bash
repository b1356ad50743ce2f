# Completion for bash. The program lists what may follow, and bash falls back on file names.
_jinglesip() {
	local words
	words=$("$1" complete "${COMP_WORDS[@]:1:COMP_CWORD-1}" 2>/dev/null)
	mapfile -t COMPREPLY < <(compgen -W "$words" -- "$2")
}
complete -o default -F _jinglesip jinglesip
