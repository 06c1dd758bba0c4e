# shellcheck shell=bash
# Completion for sluice(1). It reads the commands and options from --help.

_sluice() {
    local word=${COMP_WORDS[COMP_CWORD]} choices
    if [[ $word == -* ]]; then
        choices=$("$1" "${COMP_WORDS[@]:1:COMP_CWORD > 1}" --help 2>/dev/null |
            sed -nE 's/^  (-[[:alpha:]],)?(--[[:alnum:]-]+).*/\2/p')
    elif [ "$COMP_CWORD" -eq 1 ]; then
        choices=$("$1" --help 2>/dev/null | sed -nE '/^Subcommands:/,/^$/s/^  ([[:alpha:]]+).*/\1/p')
    elif [[ $COMP_CWORD -eq 2 && ${COMP_WORDS[1]} == set ]]; then
        choices="add del list flush"
    else
        return 0 # With nothing to offer, bash completes file names.
    fi
    mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$word")
}

complete -o default -F _sluice sluice
