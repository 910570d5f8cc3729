"""Shell lines for what every install must be able to do."""

import pytest

MARKS = [pytest.mark.slow, pytest.mark.timeout(2400)]

LOGIN = "sk-soft pg sandbox -- sk-soft pg connect -- psql -Atc 'select current_user'"
SIGN = """
sk-soft run -- ssh-keygen -q -t ecdsa-sk -N '' -f id
sk-soft run -- ssh-keygen -Y sign -n file -f id </dev/null >signature
ssh-keygen -Y check-novalidate -n file -s signature </dev/null
"""
SIGN_ON_THE_DEVICE = """
sk-soft device --transport preload -- sh -ec '
  ssh-keygen -q -t ecdsa-sk -w internal -N "" -f device-id
  ssh-keygen -Y sign -w internal -n file -f device-id </dev/null >signature'
ssh-keygen -Y check-novalidate -n file -s signature </dev/null
"""
