#!/bin/sh
# Boots this bundle from wherever it is now. Arguments go to `xl create`, as in: ./start -c
# xl reads the configuration's paths again at each reboot, from /, so they are made absolute here.
set -e
cd "$(dirname "$0")"
case $PWD in
*[!A-Za-z0-9._/-]*)
    echo "xl needs a folder whose path has only letters, digits and . _ - /" >&2
    exit 1
    ;;
esac
config=$(mktemp)
trap 'rm -f "$config"' EXIT
sed -e "/^kernel = /s|\"\\./|\"$PWD/|" -e "/^disk = /s|target=\\./|target=$PWD/|g" guest.cfg >"$config"
xl create "$@" "$config"
