echo "$SEQDESIGN_RUN" >> "$SEQDESIGN_CONFIG_DIR/started"
until [ "$SEQDESIGN_RUN" != 2 ] || [ -e "$SEQDESIGN_CONFIG_DIR/go" ]; do sleep 0.05; done
echo ${n} ${a}
