# What .ci/run and .ci/full share. Each stage runs even if an earlier one has failed.

failures=()

# stage NAME COMMAND... runs the command, and prints how long it took.
stage() {
  local name=$1 start=$SECONDS
  shift
  echo "== $name"
  "$@" || failures+=("$name")
  echo "== $name: $((SECONDS - start)) s"
}

# stage_in ENVIRONMENT NAME COMMAND... does so in another of ./run's environments.
stage_in() {
  local environment=$1 name=$2
  shift 2
  if [[ $environment == conda* ]] && ! command -v micromamba mamba conda >/dev/null; then
    echo "== $name: NOT RUN, since none of micromamba, mamba and conda is on the path"
  else
    stage "$name" env GOFD_ENV="$environment" "$@"
  fi
}

finish() {
  echo "== All stages: $SECONDS s"
  if ((${#failures[@]})); then
    printf 'FAILED: %s\n' "${failures[@]}"
    exit 1
  fi
}
