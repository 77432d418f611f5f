"""What every layer needs: errors, wording of messages, memory and threads."""
