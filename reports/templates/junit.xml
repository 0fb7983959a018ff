<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="cmmfuzz">
{%- for suite in suites %}
  <testsuite name="{{ suite.name }}" tests="{{ suite.tests.len() }}" failures="{{ suite.count("failure") }}" errors="0" skipped="{{ suite.count("skipped") }}">
  {%- for test in suite.tests %}
    <testcase classname="{{ suite.name }}" name="{{ test.name }}">
    {%- if let Some(element) = test.element -%}
      <{{ element }} message="{{ test.message }}">{{ test.evidence }}</{{ element }}>
    {%- else if !test.evidence.is_empty() -%}
      <system-out>{{ test.evidence }}</system-out>
    {%- endif -%}
    </testcase>
  {%- endfor %}
  </testsuite>
{%- endfor %}
</testsuites>
